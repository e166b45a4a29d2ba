// Improper: only the sum of the level and each group's effect is known.
data {
  int N, J;
  vector[N] y;
  array[N] int group;
}
parameters {
  real level;
  vector[J] effect;
  real<lower=0> sigma;
}
model {
  y ~ normal(level + effect[group], sigma);
}
