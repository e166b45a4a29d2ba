// Counts on a lattice, with an intrinsic autoregressive field and independent noise.
data {
  int N, E;
  array[E] int from, to;
  array[N] int y;
  vector[N] x;
}
parameters {
  real level, slope;
  real<lower=0> sd_field, sd_noise;
  vector[N] field, noise;
}
model {
  target += -0.5 * dot_self(field[from] - field[to]);
  sum(field) ~ normal(0, 0.001 * N);
  noise ~ std_normal();
  [level, slope] ~ normal(0, 3);
  [sd_field, sd_noise] ~ std_normal();
  y ~ poisson_log(level + slope * x + sd_field * field + sd_noise * noise);
}
