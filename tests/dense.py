"""The estimators written literally, with dense matrices, to check the sparse ones against."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize, minimize_scalar


def sarar(y, x, w=None, m=None, start=(0.0, 0.0)):
    """QML for y = ρWy + Xβ + u, u = λMu + e: (β, ρ, λ), σ², loglik, and the normal and sandwich covariances."""
    n, k = x.shape
    eye = np.eye(n)
    free = [w is not None, m is not None]
    w, m = (np.zeros((n, n)) if each is None else each for each in (w, m))

    def at(values):
        rho, lam = np.where(free, values, 0)
        s, b = eye - rho * w, eye - lam * m
        beta = np.linalg.lstsq(b @ x, b @ s @ y, rcond=None)[0]
        e = b @ (s @ y - x @ beta)
        loglik = -n / 2 * (np.log(2 * np.pi * e @ e / n) + 1) + np.linalg.slogdet(s)[1] + np.linalg.slogdet(b)[1]
        return loglik, beta, e, s, b

    options = {"xatol": 1e-9, "fatol": 1e-13}
    best = minimize(lambda v: -at(v)[0] + v @ np.where(free, 0, v), start, method="Nelder-Mead", options=options).x
    loglik, beta, e, s, b = at(best)
    sigma2 = e @ e / n
    g = w @ np.linalg.inv(s)
    linear = np.column_stack([b @ x, b @ g @ x @ beta, np.zeros((n, 2))])
    forms = [0 * eye] * k + [b @ g @ np.linalg.inv(b), m @ np.linalg.inv(b), eye / (2 * sigma2)]
    kept = np.flatnonzero([True] * k + free + [True])
    return np.append(beta, best[free]), sigma2, loglik, *covariances(linear[:, kept], [forms[each] for each in kept], e)


def covariances(linear, forms, e):
    """The normal and the sandwich covariance, where each score is (a'e + e'Fe − σ² tr F)/σ²."""
    sigma2 = np.mean(e**2)
    information = linear.T @ linear / sigma2 + np.array([[np.sum(p * (q + q.T)) for q in forms] for p in forms])
    diagonals = np.array([each.diagonal() for each in forms]).T
    skew = np.mean(e**3) * linear.T @ diagonals
    excess = ((np.mean(e**4) - 3 * sigma2**2) * diagonals.T @ diagonals + skew + skew.T) / sigma2**2
    normal = np.linalg.inv(information)
    return normal, normal + normal @ excess @ normal


def contrasts(w, approach):
    """P and W* with PW = W*P, where P takes a period's data to the transformed model's."""
    n = len(w)
    if approach == "unified":  # Lee and Yu (2010), eq. 14.5
        values, vectors = np.linalg.eigh((np.eye(n) - w) @ (np.eye(n) - w).T)
        f, root = vectors[:, values > 1e-11], np.sqrt(values[values > 1e-11])
        return f.T @ (np.eye(n) - w) / root[:, None], f.T @ w @ f * root / root[:, None]
    f = null_space(np.ones((1, n))) if approach == "transform" else np.eye(n)
    return f.T, f.T @ w @ f


def sdpd(y, xs, w, approach=None, lags=("tau", "eta")):
    """Eqs. 14.6, 14.12, 14.18 and 14.20 for (β, τ, η, ρ, σ²): uncorrected, corrected, its covariance, loglik."""
    p, w = contrasts(w, approach)
    y, xs = p @ y, [p @ each for each in xs]
    n, periods = len(y), y.shape[1] - 1
    eye, size = np.eye(n), n * periods

    def within(values):
        return values - values.mean(axis=1, keepdims=True)

    lagged = {"tau": y[:, :-1], "eta": w @ y[:, :-1]}
    z = np.stack([within(each) for each in (*(each[:, 1:] for each in xs), *(lagged[name] for name in lags))], axis=-1)
    y, flat = within(y[:, 1:]), z.reshape(size, -1)

    def at(rho):
        filtered = (y - rho * w @ y).ravel()
        delta = np.linalg.lstsq(flat, filtered, rcond=None)[0]
        sigma2 = np.mean((filtered - flat @ delta) ** 2)
        return (
            -size / 2 * (np.log(2 * np.pi * sigma2) + 1) + periods * np.linalg.slogdet(eye - rho * w)[1],
            delta,
            sigma2,
        )

    def information(theta):
        *delta, rho, sigma2 = theta
        g = w @ np.linalg.inv(eye - rho * w)
        regressors = np.column_stack([flat, (g @ (z @ delta)).ravel(), np.zeros(size)])
        total = regressors.T @ regressors / sigma2
        cross = np.trace(g) / sigma2
        total[-2:, -2:] += periods * np.array([[np.trace(g.T @ g + g @ g), cross], [cross, n / (2 * sigma2**2)]])
        return total

    top = 1 / max(np.abs(np.linalg.eigvals(w)).max(), 1)
    rho = minimize_scalar(lambda v: -at(v)[0], bounds=(-0.99 * top, 0.99 * top), options={"xatol": 1e-11}).x
    loglik, delta, sigma2 = at(rho)
    theta = np.array([*delta, rho, sigma2])
    tau, eta = (dict(zip(lags, delta[len(xs) :], strict=True)).get(name, 0) for name in ("tau", "eta"))
    inverse = np.linalg.inv(eye - rho * w)
    a, g = inverse @ (tau * eye + eta * w), w @ inverse
    if np.abs(np.linalg.eigvals(a)).max() < 1 - 1 / periods:
        series = np.linalg.inv(eye - a) @ inverse
    else:
        series = sum((1 - (h + 1) / periods) * np.linalg.matrix_power(a, h) for h in range(periods - 1)) @ inverse
    traces = {"tau": np.trace(series), "eta": np.trace(w @ series)}
    for_rho = np.trace(tau * g @ series + eta * g @ w @ series + g)
    bias = [*[0] * len(xs), *(traces[name] for name in lags), for_rho, n / (2 * sigma2)]
    corrected = theta + np.linalg.solve(information(theta), bias)
    return theta, corrected, np.linalg.inv(information(corrected)), loglik


def impacts(w, beta, theta=0.0, rho=0.0, tau=0.0, eta=0.0, horizon=0):
    """Direct, indirect and total."""
    eye = np.eye(len(w))
    inverse = np.linalg.inv(eye - rho * w)
    if horizon == "long":
        response = np.linalg.inv((1 - tau) * eye - (rho + eta) * w)
    else:
        a = inverse @ (tau * eye + eta * w)
        response = sum(np.linalg.matrix_power(a, s) for s in range(horizon + 1)) @ inverse
    effect = response @ (beta * eye + theta * w)
    direct, total = np.trace(effect) / len(w), effect.sum() / len(w)
    return np.array([direct, total - direct, total])


def delta_method(function, params, cov):
    """Standard errors of ``function(params)`` by central differences."""
    steps = np.diag(1e-3 * np.sqrt(np.diag(cov)))
    slopes = np.array([(function(params + step) - function(params - step)) / (2 * step.sum()) for step in steps])
    return np.sqrt(np.diag(slopes.T @ np.asarray(cov) @ slopes))
