"""Print the main answers as JSON. Tests run this where a setting must precede the import of JAX."""

import json
import sys

import jax
import numpy as np

import seasonal_jax as sj

SIR = sj.load("sir")
KERNEL = sj.Renewal(sj.Cosine(3, 0.8), sj.convolve(sj.Exponential(1), 12 * sj.Exponential(12)))


def swept(function, model, name, values, **options):
    table = sj.sweep({"x": function}, model, {name: values}, **options)
    return np.concatenate([np.ravel(table[key]) for key in ("x", "x_gradient") if key in table])


ANSWERS = {
    "r0": lambda: sj.r0(sj.load("chikungunya")).value,
    "growth_rate": lambda: sj.growth_rate(SIR).value,
    "gradient": lambda: jax.grad(lambda x: sj.r0(SIR.replace({"gamma": x})).value)(52.0),
    "final_size": lambda: sj.final_size(SIR.averaged()).value,
    "simulate": lambda: sj.simulate(SIR, [0.6, 0.8]).states["I"],
    "extinction": lambda: sj.extinction(SIR.averaged(), 1).value,
    "renewal": lambda: sj.r0(sj.Renewal(sj.Cosine(3, 0.8), sj.Window(0.5))).value,
    "r0_sweep": lambda: swept(sj.r0, sj.load("seir"), "beta.amplitude", np.linspace(0, 1, 256)),
    "size_sweep": lambda: swept(sj.final_size, SIR, "beta.mean", np.linspace(90, 200, 256)),
    "renewal_sweep": lambda: swept(
        lambda model: sj.r0(model, method=sj.ContinuedFraction()),
        KERNEL,
        "contact.amplitude",
        np.linspace(0.1, 0.9, 256),
        gradient=True,
    ),
}

if __name__ == "__main__":
    found = {name: np.asarray(ANSWERS[name]()) for name in sys.argv[1:]}
    print(json.dumps({name: [x.tolist(), x.dtype.name] for name, x in found.items()}))
