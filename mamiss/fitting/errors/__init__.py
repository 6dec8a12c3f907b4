"""The covariance matrices of fitted candidate models: classical, robust, clustered and survey."""
