// A mixture of three components that nothing puts in order.
data {
  int N;
  vector[N] y;
}
parameters {
  simplex[3] share;
  vector[3] mu;
  vector<lower=0>[3] sigma;
}
model {
  mu ~ normal(0, 5);
  sigma ~ lognormal(0, 0.5);
  for (n in 1 : N) {
    target += log_sum_exp(log(share ./ sigma) - 0.5 * square((y[n] - mu) ./ sigma));
  }
}
