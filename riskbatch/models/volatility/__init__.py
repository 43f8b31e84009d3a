"""Firms and stocks with stochastic volatility or a stochastic rate of default."""
