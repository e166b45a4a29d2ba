// Each subject's slope changes at an age of its own.
data {
  int N, J;
  vector[N] age, y;
  array[N] int subject;
}
parameters {
  real before, change, usual;
  real<lower=0> spread, sigma;
  vector[J] z;
}
model {
  [before, change, usual] ~ normal(0, 3);
  [spread, sigma] ~ std_normal();
  z ~ std_normal();
  y ~ normal(before * age + change * fdim(age, usual + spread * z[subject]), sigma);
}
