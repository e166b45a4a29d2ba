// The effects of coaching in several schools, partially pooled.
data {
  int<lower=0> J;
  vector[J] y; // estimated effects
  vector<lower=0>[J] sigma; // their standard errors
}
parameters {
  real mu;
  real<lower=0> tau;
  vector[J] standardised;
}
transformed parameters {
  vector[J] theta = mu + tau * standardised;
}
model {
  mu ~ normal(0, 5);
  tau ~ normal(0, 5);
  standardised ~ std_normal();
  y ~ normal(theta, sigma);
}
generated quantities {
  array[J] real y_rep = normal_rng(theta, sigma);
  vector[J] log_lik;
  for (j in 1:J) {
    log_lik[j] = normal_lpdf(y[j] | theta[j], sigma[j]);
  }
}
