matrix transitions(matrix x) {
  matrix[rows(x), cols(x)] made;
  for (i in 1:rows(x)) made[i] = softmax(x[i]')';
  return made;
}

void truncated_lp(vector x, real centre, real low) { x ~ normal(centre, 2) T[low, ]; }

real decaying_lpdf(vector x, real rate) { return exponential_lpdf(x | rate); }
real decaying_lcdf(real x, real rate) { return log1m_exp(-rate * x); }
real decaying_lccdf(real x, real rate) { return -rate * x; }

real geometric_lpmf(array[] int x, real p) { return size(x) * log(p) + sum(x) * log1m(p); }
real geometric_lcdf(int x, real p) { return log1m_exp((x + 1) * log1m(p)); }
real geometric_lccdf(int x, real p) { return (x + 1) * log1m(p); }

real twice(real x) { return 2 * x; }
vector twice(vector x) { return 2.5 * x; }
int twice(int x) { return 3 * x; }

real power(real x, int n) { return n == 0 ? 1 : x * power(x, n - 1); }

real first_positive(vector x) {
  for (value in x) if (value > 0) return value;
  return sum(x);
}

real shifted_lpdf(vector x, real by) { return normal_lupdf(x - by | 0, 2); }

void prior_lp(vector x, real scale) { x ~ normal(0, scale); }

real scaled_lp(real x, real scale) { target += -square(x); return x * scale; }

tuple(real, vector) split(vector x) { return (x[1], x[2:]); }

real part_lpmf(array[] int x, int from, int to, vector mu, real phi) {
  return neg_binomial_2_log_lupmf(x | mu[from:to], phi);
}

real squares(array[] vector x, int from, int to, real by) {
  real total = 0;
  for (i in from:to) total += i * dot_self(x[i - from + 1] - by);
  return total;
}

vector job(vector shared, vector own, data array[] real xr, data array[] int xi) {
  return [dot_product(shared, own) * xr[1], own[xi[1]]]';
}

vector spring(real t, vector x, real k) { return [x[2], -k * x[1] + t]'; }

array[] real old_spring(real t, array[] real x, array[] real k, array[] real xr, array[] int xi) {
  return {x[2], -k[1] * x[1] + xr[1]};
}

vector balance(real t, vector x, vector dx, real k) { return [dx[1] + x[1] + k * t, x[1] + x[2]]'; }

vector cubic(vector x, vector k) { return x .^ 3 + x - k; }

vector old_cubic(vector x, vector k, array[] real xr, array[] int xi) { return x .^ 3 + x - k; }

real bell(real x, real xc, array[] real k, array[] real xr, array[] int xi) {
  return exp(-square((x - k[1]) / k[2]));
}

array[] vector positive_jacobian(array[] vector x) { jacobian += x; return exp(x); }

real all_but_last(vector x) {
  real total = 0;
  for (i in 1:size(x)) if (i < size(x)) total += x[i];
  return total;
}

real weighted_lpdf(vector x, real by) { return (rows(x) == 2 ? by : 1) * dot_self(x); }
