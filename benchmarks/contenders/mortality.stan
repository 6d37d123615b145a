// The model of lee_carter_family.py. A mean with prior sd 0 is absent, and so is a cohort effect of size 0.
data {
  int A; int T; int C; int K; int B; int L; int G;
  int linear; int centred;
  int beta_means; int kappa_means;
  matrix[A, T] deaths; matrix[A, T] log_exposures; matrix[A, T] observed;
  vector[K] distinct; vector[K] repeats;
  row_vector[T] t; int cohorts[T, A];
  vector[A] beta_offset; matrix[A, B] beta_map; matrix[B, B] beta_whiten;
  vector[T] kappa_offset; matrix[T, L] kappa_map; matrix[L, L] kappa_whiten;
  real beta_mean_sd; real beta_scale_sd; real kappa_mean_sd; real kappa_scale_sd; real gamma_scale_sd;
  matrix[C, G] gamma_basis; matrix[C > 0 ? C - 1 : 0, 4] lagged;
}
transformed data {
  int has_cohort = C > 0;
  vector[A * T] d = to_vector(deaths .* observed);
  vector[A * T] seen = to_vector(observed);
}
parameters {
  vector[A] alpha;
  vector[B] beta_raw; real<lower=0> beta_spread; vector[beta_means] beta_shift;
  vector[L] kappa_raw; real<lower=0> kappa_spread; vector[kappa_means] kappa_shift;
  vector[G] gamma_raw; vector<lower=0>[has_cohort] gamma_spread; vector<lower=0, upper=1>[has_cohort] gamma_share;
  real<lower=0> dispersion;
}
transformed parameters {
  real phi = inv_square(dispersion);
  real beta_scale = beta_scale_sd * beta_spread;
  real kappa_scale = kappa_scale_sd * kappa_spread;
  real beta_mean = beta_mean_sd * sum(beta_shift);
  real kappa_mean = kappa_mean_sd * sum(kappa_shift);
  vector[has_cohort] gamma_scale = gamma_scale_sd * gamma_spread;
  vector[has_cohort] gamma_rho = 2 * gamma_share - 1;
  vector[A] beta = beta_offset + beta_map * (centred ? beta_raw : beta_mean + beta_scale * beta_raw);
  vector[T] kappa = kappa_offset + kappa_map * (centred ? kappa_raw : kappa_mean + kappa_scale * kappa_raw);
  vector[C] gamma;
  if (has_cohort) gamma = gamma_basis * gamma_raw;
}
model {
  vector[A * T] log_mean;
  for (year in 1:T) {
    vector[A] column = log_exposures[, year] + alpha + (linear ? beta * t[year] + kappa[year] : beta * kappa[year]);
    if (has_cohort) column += gamma[cohorts[year]];
    log_mean[(year - 1) * A + 1:year * A] = column;
  }
  target += dot_product(repeats, lgamma(distinct + phi)) - sum(repeats) * (lgamma(phi) - phi * log(phi));
  {
    vector[A * T] log_total = log(phi + exp(log_mean));
    target += dot_product(d, log_mean - log_total) - phi * dot_product(seen, log_total);
  }
  alpha ~ normal(-5, 3);
  dispersion ~ normal(0, 0.2);
  beta_spread ~ std_normal(); beta_shift ~ std_normal();
  kappa_spread ~ std_normal(); kappa_shift ~ std_normal();
  if (centred) {
    target += normal_lpdf(beta_whiten * beta_raw | beta_mean, beta_scale);
    target += normal_lpdf(kappa_whiten * kappa_raw | kappa_mean, kappa_scale);
  } else {
    beta_raw ~ std_normal();
    kappa_raw ~ std_normal();
  }
  if (has_cohort) {
    real rho = gamma_rho[1];
    vector[C - 1] steps = gamma[2:C] - gamma[1:C - 1];
    row_vector[C - 1] powers;
    row_vector[4] spread;
    powers[1] = 1 / (1 - square(rho));
    for (lag in 2:C - 1) powers[lag] = rho * powers[lag - 1];
    spread = powers * lagged;
    gamma_spread ~ std_normal();
    gamma_share ~ beta(2, 2);
    target += (log1m(square(rho)) + log(spread[1] * spread[4] - spread[2] * spread[3])) / 2 - G * log(gamma_scale[1]);
    target += -((1 - square(rho)) * square(steps[1]) + dot_self(steps[2:C - 1] - rho * steps[1:C - 2]))
              / (2 * square(gamma_scale[1]));
  }
}
