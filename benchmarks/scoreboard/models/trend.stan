// Counts around a smooth trend, which is a second-order random walk.
data {
  int T;
  array[T] int y;
}
parameters {
  real level, slope;
  real<lower=0> roughness;
  vector[T] shocks;
}
model {
  level ~ normal(0, 5);
  slope ~ normal(0, 0.2);
  roughness ~ normal(0, 0.05);
  shocks ~ std_normal();
  y ~ poisson_log(level + cumulative_sum(slope + roughness * cumulative_sum(shocks)));
}
