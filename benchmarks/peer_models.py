"""The models of the speed comparison, written once for every library. `xp` is NumPy, jax.numpy or math.

Each has a drift and a diagonal diffusion, as tuples, and is observed as dY = h dt + dB.
"""

RATE = 1024

MODELS = {
    "ornstein-uhlenbeck": {"state": {"x": ("-x", "0.5")}, "h": "x"},
    "non-linear diffusion": {"state": {"x": ("-x", "1 / sqrt(1 + x * x)")}, "h": "x"},
    "sin and tanh": {"state": {"x": ("sin(2 * x) - 0.5 * x", "0.7")}, "h": "tanh(x)"},
    "three-dimensional": {
        "state": {"x": ("y - x", "0.5"), "y": ("z - y - 0.2 * x * x * x", "0.5"), "z": ("-0.5 * z", "0.5")},
        "h": "x",
    },
}


def functions(name: str, xp: object) -> tuple:
    """The drift, the diffusion and h, each taking the components as arguments."""
    model = MODELS[name]
    scope = {key: getattr(xp, key) for key in ("sqrt", "sin", "tanh")}
    head = f"lambda {', '.join(model['state'])}: "
    drift, diffusion = (", ".join(part[index] for part in model["state"].values()) for index in (0, 1))
    return eval(f"{head}({drift},)", scope), eval(f"{head}({diffusion},)", scope), eval(head + model["h"], scope)


def configuration(name: str, estimator: str, threads: int = 1) -> str:
    model = MODELS[name]
    text = f'[compute]\nthreads = {threads}\n[models.m]\nobserve.y = {{ mean = "{model["h"]}", noise = 1 }}\n'
    for key, (drift, diffusion) in model["state"].items():
        text += f'state.{key} = {{ drift = "{drift}", diffusion = "{diffusion}", initial = 0 }}\n'
    stream = f'[streams.s]\ntopic = "in"\nmodels = ["m"]\nkind = "increments"\nperiod = {1 / RATE}\n'
    return f"{text}{stream}[streams.s.estimator]\n{estimator}\n"
