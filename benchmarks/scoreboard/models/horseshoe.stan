// A regularised horseshoe, with more columns than rows.
data {
  int N, D;
  matrix[N, D] X;
  vector[N] y;
}
parameters {
  vector[D] z;
  vector<lower=0>[D] local;
  real<lower=0> global, slab, sigma;
}
model {
  vector[D] spike = square(global * local);
  z ~ std_normal();
  local ~ student_t(3, 0, 1);
  global ~ normal(0, 0.02);
  slab ~ inv_gamma(4, 8);
  sigma ~ normal(0, 2);
  y ~ normal(X * (z .* sqrt(slab * spike ./ (slab + spike))), sigma);
}
