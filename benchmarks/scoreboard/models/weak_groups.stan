// Centred effects that the data hardly measure, so the funnel's neck is deep.
data {
  int N, J;
  vector[N] y;
  array[N] int group;
}
parameters {
  real level;
  vector[J] effect;
  real<lower=0> tau, sigma;
}
model {
  level ~ normal(0, 5);
  [tau, sigma] ~ cauchy(0, 2);
  effect ~ normal(level, tau);
  y ~ normal(effect[group], sigma);
}
