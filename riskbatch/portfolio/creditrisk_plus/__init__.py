"""CreditRisk+: the law of Poisson defaults under gamma factors, from its generating function by FFT."""
