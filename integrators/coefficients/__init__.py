"""A model's coefficients: functions as the user wrote them, constant matrices, and noise."""
