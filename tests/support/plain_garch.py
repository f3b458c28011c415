"""GARCH by its textbook equations, one day at a time, sharing no code with jaxsv."""

import numpy as np
from scipy import integrate, stats


def density(params):
    if "nu" not in params:
        return stats.norm().pdf
    return stats.t(params["nu"], scale=np.sqrt(1 - 2 / params["nu"])).pdf


def news(kind, params, i, u, sigma):
    alpha, gamma = params["alpha"][i], params["gamma"][i] if "gamma" in params else 0
    if kind == "egarch":
        return alpha * (abs(u / sigma) - np.sqrt(2 / np.pi)) + gamma * u / sigma
    if kind == "aparch":
        return alpha * (abs(u) - gamma * u) ** params["delta"]
    if kind == "gqarch":
        return alpha * u**2 + gamma * u
    return (alpha + gamma * (u < 0)) * abs(u) ** (1 if kind == "tarch" else 2)


def run(model, params, y, shift):
    """The log-likelihood and volatility from the "sample" start. `y` is net of its known mean."""
    kind, pdf, lift = model.kind, density(params), np.exp(shift / 2)
    power = params.get("delta", 1 if kind == "tarch" else 2)
    seen = (y / lift)[~np.isnan(y)]
    level = np.log(np.mean(seen**2)) if kind == "egarch" else np.mean(seen**2) ** (power / 2)
    lags = range(model.p)
    heard = [
        [0 if kind == "egarch" else np.mean(news(kind, params, i, seen, 1)) for i in lags]
    ] * model.p
    levels, total, path = [level] * model.q, 0.0, []
    for value, scale in zip(y, lift, strict=True):
        level = params["omega"] + sum(heard[-1 - i][i] for i in lags)
        level += sum(params["beta"][j] * levels[-1 - j] for j in range(model.q))
        sigma = np.exp(level / 2) if kind == "egarch" else level ** (1 / power)
        levels, path = [*levels, level], [*path, scale * sigma]
        if np.isnan(value):

            def expected(i, sigma=sigma):
                def f(e):
                    return news(kind, params, i, sigma * e, sigma) * pdf(e)

                return integrate.quad(f, -np.inf, 0)[0] + integrate.quad(f, 0, np.inf)[0]

            heard.append([expected(i) for i in lags])
            continue
        u = value - params.get("premium", 0) * path[-1] ** (2 if model.in_mean == "variance" else 1)
        total += np.log(pdf(u / path[-1]) / path[-1])
        heard.append([news(kind, params, i, u / scale, sigma) for i in lags])
    return total, np.array(path)
