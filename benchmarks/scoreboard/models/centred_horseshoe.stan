// The horseshoe as it was first printed.
data {
  int N, D;
  matrix[N, D] X;
  vector[N] y;
}
parameters {
  vector[D] beta;
  vector<lower=0>[D] local;
  real<lower=0> global, sigma;
}
model {
  local ~ cauchy(0, 1);
  global ~ cauchy(0, 1);
  sigma ~ normal(0, 2);
  beta ~ normal(0, global * local);
  y ~ normal(X * beta, sigma);
}
