"""Hidden heterogeneity: frailty models and their estimators."""
