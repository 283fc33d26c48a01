"""The ways to run the Kalman steps over a whole series. All give the same results."""
