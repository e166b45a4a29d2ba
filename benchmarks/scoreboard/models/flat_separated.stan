// Improper: the classes are separated, and the prior is flat.
data {
  int N, D;
  matrix[N, D] X;
  array[N] int y;
}
parameters {
  vector[D] beta;
}
model {
  y ~ bernoulli_logit(X * beta);
}
