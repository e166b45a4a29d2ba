// Both the likelihood and the prior have kinks.
data {
  int N, D;
  matrix[N, D] X;
  vector[N] y;
}
parameters {
  vector[D] beta;
  real<lower=0> tau, sigma;
}
model {
  [tau, sigma] ~ exponential(1);
  beta ~ double_exponential(0, tau);
  y ~ double_exponential(X * beta, sigma);
}
