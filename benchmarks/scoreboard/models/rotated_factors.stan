// Two factors that any rotation leaves as they were.
data {
  int N, P;
  matrix[N, P] y;
}
parameters {
  matrix[N, 2] scores;
  matrix[2, P] loadings;
  real<lower=0> sigma;
}
model {
  to_vector(scores) ~ std_normal();
  to_vector(loadings) ~ std_normal();
  sigma ~ exponential(1);
  to_vector(y) ~ normal(to_vector(scores * loadings), sigma);
}
