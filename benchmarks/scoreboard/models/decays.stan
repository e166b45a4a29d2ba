// A sum of two decays, whose rates and amounts lie on a curved ridge.
data {
  int N, J;
  vector[N] t, y;
  array[N] int batch;
}
parameters {
  vector<lower=0>[2] amount;
  positive_ordered[2] rate;
  vector[J] shift;
}
model {
  amount ~ lognormal(0, 0.25);
  rate ~ lognormal(0.3, 0.5);
  shift ~ normal(0, 0.02);
  y ~ normal(amount[1] * exp(-rate[1] * t) + amount[2] * exp(-rate[2] * t) + shift[batch], 0.02);
}
