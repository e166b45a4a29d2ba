// An item response model whose abilities and discriminations can change sign together.
data {
  int P, I;
  array[P * I] int y;
}
parameters {
  vector[P] ability;
  row_vector[I] discrimination, easiness;
}
model {
  ability ~ std_normal();
  discrimination ~ normal(0, 2);
  easiness ~ normal(0, 2);
  y ~ bernoulli_logit(to_vector(ability * discrimination + rep_matrix(easiness, P)));
}
