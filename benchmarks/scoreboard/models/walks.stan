// Many correlated random walks, each of which is polled now and then.
data {
  int S, T, N;
  matrix[S, S] root;
  array[N] int cell, yes, asked;
}
parameters {
  vector[S] start;
  matrix[S, T] shocks;
}
model {
  matrix[S, T] opinion;
  opinion[ : , 1] = start + root * shocks[ : , 1];
  for (t in 2 : T) {
    opinion[ : , t] = opinion[ : , t - 1] + root * shocks[ : , t];
  }
  start ~ std_normal();
  to_vector(shocks) ~ std_normal();
  yes ~ binomial_logit(asked, to_vector(opinion)[cell]);
}
