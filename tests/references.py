"""Five published models of real recordings. Each gives a configuration, and the columns to feed it."""

import numpy as np


def table(folder, name):
    rows = np.genfromtxt(folder / "data" / "reference" / name, delimiter=",", names=True)
    return {column: rows[column] for column in rows.dtype.names}


def stream(unit, estimator, more=""):
    keys = f'topic = "in"\nmodels = ["m"]\nkind = "samples"\nunit = {unit}\n{more}'
    return f"\n[streams.s]\n{keys}\n[streams.s.estimator]\n{estimator}\n"


def nile(folder, estimator="exact = true"):
    model = """[models.m]
    state.x = { drift = 0, diffusion = "sqrt(1469.1)", initial = { mean = 0, sd = "sqrt(1e7)" } }
    observe.y = { mean = "x", noise = "sqrt(15099)" }"""
    data = table(folder, "nile.csv")
    return model + stream(1, estimator), {"t": data["year"], "y": data["volume"]}


BUILDING = {"Ro": 0.017593, "Ri": 0.001984, "Cw": 169.597112, "Ci": 18.94635, "s": 0.521344, "r": 0.034325}


def building(folder, estimator="exact = true", between="linear", values=BUILDING):
    model = f"""[models.m]
    parameters = {{ {", ".join(f"{name} = {value}" for name, value in values.items())} }}
    inputs = {{ T_ext = {{ between = "{between}" }}, P_hea = {{ between = "{between}" }} }}
    observe.T_int = {{ mean = "i", noise = "r" }}
    state.w.drift = "((T_ext - w) / Ro + (i - w) / Ri) / Cw / 86400"
    state.w.diffusion = "s / sqrt(86400)"
    state.w.initial = {{ mean = 26.594539, sd = 0.1 }}
    state.i.drift = "((w - i) / Ri + P_hea) / Ci / 86400"
    state.i.diffusion = 0
    state.i.initial = {{ mean = 26.7, sd = 0.1 }}"""
    data = table(folder, "armadillo.csv")
    data["t"] = data.pop("Time")
    return model + stream(1800, estimator), {name: data[name][:-1] for name in ("t", "T_ext", "P_hea", "T_int")}


def exchange_rate(folder, estimator="", unit=1):
    model = """[models.m]
    state.x = { drift = "-0.0260118 * x", diffusion = 0.171940, initial = { mean = 0, sd = 0.753837 } }
    observe.y = { mean = 0, noise = "exp((x - 0.918312) / 2)" }"""
    data = table(folder, "pound_dollar.csv")
    return model + stream(unit, estimator), {"t": data["t"], "y": data["y"] - data["y"].mean()}


FEDERAL_FUNDS = {"low": 3.70877, "high": 9.556793, "s": 2.107562, "up": 0.0185466, "down": 0.05216}


def federal_funds(folder, estimator="", values=FEDERAL_FUNDS):
    model = f"""[models.m]
    parameters = {{ {", ".join(f"{name} = {value}" for name, value in values.items())} }}
    observe.y = {{ mean = "low", noise = "s" }}
    regimes.low = {{ initial = "down", to = {{ high = "up" }} }}
    regimes.high = {{ initial = "up", to = {{ low = "down" }}, parameters = {{ low = "high" }} }}"""
    data = table(folder, "fedfunds.csv")
    return model + stream(1, estimator), {"t": data["t"], "y": data["y"]}


CONTACT, RESERVOIR = [0.747, 6.38, -3.44, 4.23, 3.33, 4.55], np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7]) / 1.000815116


def cholera(folder, estimator="", unit=1 / 12):
    """Time is in years."""
    covariates, deaths = table(folder, "dacca_covariates.csv"), table(folder, "dacca.csv")

    def seasonal(values):
        return " + ".join(f"{value} * seas_{index}" for index, value in enumerate(values, 1))

    beta = f"exp({seasonal(CONTACT)} - 0.00498 * trend)"
    omega = f"exp({seasonal(RESERVOIR)})"
    infections = f"({omega} + {beta} * I / pop) * S"
    state = {
        "S": (f"dpopdt + 0.02 * (pop - S) + 57.3 * R3 - {infections}", "-3.13 * S * I / pop"),
        "I": (f"{infections} - 20.88 * I", "3.13 * S * I / pop"),
        "R1": ("20.8 * I - 57.32 * R1", 0),
        "R2": ("57.3 * R1 - 57.32 * R2", 0),
        "R3": ("57.3 * R2 - 57.32 * R3", 0),
    }
    model = '[models.m]\nobserve.deaths = { mean = "D", noise = "0.23 * D" }\n'
    for (name, (drift, diffusion)), start in zip(state.items(), SHARES * covariates["pop"][0], strict=True):
        model += f'state.{name} = {{ drift = "{drift}", diffusion = ["{diffusion}"], initial = {start} }}\n'
    model += 'state.D = { drift = "0.06 * I", diffusion = 0, initial = 0, reset = true }\n'
    model += "".join(f'inputs.{name} = {{ between = "linear" }}\n' for name in covariates if name != "time")
    times = np.concatenate([covariates.pop("time"), deaths["time"]])
    columns = {name: np.append(values, deaths["deaths"] * np.nan) for name, values in covariates.items()}
    columns["deaths"] = np.append(covariates["pop"] * np.nan, deaths["deaths"])
    order = times.argsort(kind="stable")
    return model + stream(unit, estimator, "lateness = 0.02"), {
        "t": times[order],
        **{k: v[order] for k, v in columns.items()},
    }
