// A horseshoe with no slab, on classes that can be separated.
data {
  int N, D;
  matrix[N, D] X;
  array[N] int y;
}
parameters {
  vector[D] z;
  vector<lower=0>[D] local;
  real<lower=0> global;
}
model {
  z ~ std_normal();
  local ~ cauchy(0, 1);
  global ~ cauchy(0, 0.1);
  y ~ bernoulli_logit(X * (global * local .* z));
}
