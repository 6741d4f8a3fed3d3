"""Fit poisson_shared to French motor with 1 node and with 25, using none of bayes_bm's code.

One node is Laplace's approximation, which glmmTMB and lme4 maximise. The two fits show how much of
the gap between their variance and ours is due to it.
"""

import numpy as np
from contenders import formula_of, read_book
from formulaic import model_matrix
from scipy.optimize import minimize
from scipy.special import gammaln, logsumexp

STEP = 1e-5


def log_integral(claims: np.ndarray, mean: np.ndarray, sigma2: float, nodes: int) -> np.ndarray:
    """Integrate exp(claims × u − mean × eᵘ) over a normal u, by adaptive Gauss-Hermite."""
    mode = np.maximum(np.log((claims + 1) / mean), 0)  # Newton's method is safe from the right
    for _ in range(30):
        curvature = mean * np.exp(mode) + 1 / sigma2
        mode += (claims - mean * np.exp(mode) - mode / sigma2) / curvature
    z, weight = np.polynomial.hermite_e.hermegauss(nodes)
    u = mode + z[:, None] / np.sqrt(curvature)
    height = claims * u - mean * np.exp(u) - u * u / (2 * sigma2) + z[:, None] ** 2 / 2
    return logsumexp(height, 0, weight[:, None]) - np.log(2 * np.pi * sigma2 * curvature) / 2


def fit(nodes: int) -> tuple[float, float]:
    """Return the estimate of sigma2, and the log-likelihood that was maximised."""
    book = read_book("french")
    counts, policy = book["claims"].to_numpy(), book["policy"].factorize()[0]
    offset = np.log(book["exposure"].to_numpy())
    # The factors 3 here and 100 below only rescale the parameters, to help the search.
    design = np.linalg.qr(model_matrix(formula_of("french"), book).to_numpy(float))[0] * 3
    claims = np.bincount(policy, counts)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        log_mean, sigma2 = offset + design @ point[1:], np.exp(point[0] / 100)
        mean = np.bincount(policy, np.exp(log_mean))
        here = log_integral(claims, mean, sigma2, nodes)
        by_mean = (log_integral(claims, mean * np.exp(STEP), sigma2, nodes) - here) / STEP / mean
        by_sigma2 = (log_integral(claims, mean, sigma2 * np.exp(STEP), nodes) - here).sum() / STEP
        by_beta = (counts + by_mean[policy] * np.exp(log_mean)) @ design
        return -here.sum() - counts @ log_mean, -np.append(by_sigma2 / 100, by_beta)

    start = np.append(0, np.full(len(book), -2) @ design / 9)
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-11})
    return np.exp(found.x[0] / 100), -found.fun - gammaln(counts + 1).sum()


if __name__ == "__main__":
    for nodes in (1, 25):
        print("nodes {}: sigma2 {:.4f}, log-likelihood {:.2f}".format(nodes, *fit(nodes)))
