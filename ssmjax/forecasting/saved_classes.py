"""The classes that a saved file may name, and where each is defined.

A saved name is part of the format and never changes. When a class is moved or renamed, only its place here
does. Loading imports no module but these, and only those that the file needs.
"""

SAVED_CLASSES = {
    # Kernels
    "ARIMA": "kernels.arima:ARIMA",
    "Constant": "kernels.base:Constant",
    "Named": "kernels.base:Named",
    "Product": "kernels.base:Product",
    "Sum": "kernels.base:Sum",
    "Matern": "kernels.matern:Matern",
    "SpectralMatern": "kernels.matern:SpectralMatern",
    "Oscillator": "kernels.oscillator:Oscillator",
    "Cosine": "kernels.periodic:Cosine",
    "Periodic": "kernels.periodic:Periodic",
    "LocalLevel": "kernels.structural:LocalLevel",
    "LocalSeason": "kernels.structural:LocalSeason",
    "LocalTrend": "kernels.structural:LocalTrend",
    "Regression": "kernels.structural:Regression",
    # Likelihoods
    "Bernoulli": "likelihoods.bernoulli:Bernoulli",
    "NegativeBinomial": "likelihoods.counts:NegativeBinomial",
    "Poisson": "likelihoods.counts:Poisson",
    "StudentTNoise": "likelihoods.student_t:StudentTNoise",
    # Processes and linear models
    "LinearGaussian": "models.linear_gaussian:LinearGaussian",
    "NonlinearGaussian": "models.nonlinear_gaussian:NonlinearGaussian",
    "Unscented": "kalman.linearize:Unscented",
    "Polynomial": "models.process.base:Polynomial",
    "Ensemble": "models.process.ensemble:Ensemble",
    "GaussianProcess": "models.process.gaussian:GaussianProcess",
    "OnlineGP": "models.process.online:OnlineGP",
    "PMarkovFilter": "models.process.p_markov:PMarkovFilter",
    "StudentTProcess": "models.process.student:StudentTProcess",
    # OnlineGP's own update rules
    "OnlineRule": "learning.online:OnlineRule",
    "GaussNewton": "learning.online:GaussNewton",
    "NoInformation": "learning.online:NoInformation",
    "NoState": "learning.online:NoState",
    "PassiveAggressive": "learning.online:PassiveAggressive",
    # What a user's model may keep from its training
    "CRPSLoss": "learning.losses:CRPSLoss",
    "PinballLoss": "learning.losses:PinballLoss",
    "PerTrial": "learning.trials:PerTrial",
    # Models around other models, and the fallback
    "Averaged": "learning.averaged:Averaged",
    "Aggregation": "models.aggregation:Aggregation",
    "Naive": "models.naive:Naive",
    "Scaled": "models.scaled:Scaled",
    # The GP state-space model
    "HilbertBasis": "models.gpssm.basis:HilbertBasis",
    "LinearBasis": "models.gpssm.basis:LinearBasis",
    "Draw": "models.gpssm.dynamics:Draw",
    "GPStateSpace": "models.gpssm.model:GPStateSpace",
    "CovariancePrior": "models.gpssm.regression:CovariancePrior",
    # The seasonal autoregression
    "Baseline": "models.seasonal.baseline:Baseline",
    "SeasonalWithInputs": "models.seasonal.inputs:SeasonalWithInputs",
    "ErrorTracker": "models.seasonal.intervals:ErrorTracker",
    "Intervals": "models.seasonal.intervals:Intervals",
    "FullKernel": "models.seasonal.kernels:FullKernel",
    "LowRankKernel": "models.seasonal.kernels:LowRankKernel",
    "SeasonalAutoregression": "models.seasonal.model:SeasonalAutoregression",
    # Switching regressions
    "RandomizedSwitchingRegression": "models.switching.randomized:RandomizedSwitchingRegression",
    "SwitchingRegression": "models.switching.regression:SwitchingRegression",
    "VariationalSwitchingRegression": "models.switching.windowed:VariationalSwitchingRegression",
    # What a user's model may keep: a distribution, or the result of a filter to start from
    "Gaussian": "core.distributions.continuous:Gaussian",
    "MultivariateGaussian": "core.distributions.continuous:MultivariateGaussian",
    "StudentT": "core.distributions.continuous:StudentT",
    "JohnsonSU": "core.distributions.johnson:JohnsonSU",
    "Mixture": "core.distributions.mixture:Mixture",
    "Stacked": "core.distributions.stacked:Stacked",
    "Warped": "core.distributions.warped:Warped",
    "FilterResult": "core.model:FilterResult",
    "KalmanState": "models.kalman_model:KalmanState",
    "Knowledge": "kalman.filter:AugmentedState",
    "Belief": "kalman.step:GaussianState",
    "Start": "kalman.diffuse:DiffuseState",
    "Tolerance": "kalman.diffuse:Tolerance",
    "RobustState": "models.process.latent:RobustState",
    "Opening": "models.process.latent:Opening",
    "Compound": "likelihoods.compound:Compound",
    "Evidence": "kalman.terms:LikelihoodTerms",
}
