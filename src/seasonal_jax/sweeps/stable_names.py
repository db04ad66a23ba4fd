"""The names under which a store's digests know the library's own classes and functions.

They are part of format 1 of a store, and say nothing of where the code lies now. A class that is
listed here must keep its name and its fields, or else be taken off the list.
"""

_NAMESPACES = {
    "catalog.closed": "SIR SEIR",
    "catalog.delayed": "SEISFixedLatency SIRFixedPeriod SISFixedPeriod",
    "catalog.loading": "load",
    "catalog.replenished": "Cholera SEIRSVaccination SIRBirths Measles",
    "catalog.temperature_driven": "DengueTemperature",
    "catalog.two_compartments": "AndersonMay MaMa",
    "catalog.vectors": "VectorSIR Ross Chikungunya",
    "errors": "ComputationError InputError ModelWarning",
    "model.base": "Model",
    "model.compartments": "CompartmentModel",
    "model.cyclic": "renewal_form",
    "model.delay_system": "DelaySystem Link",
    "model.expressions": "Expression",
    "model.file_model": "Equations ExtendedEquations FileModel StatedMove",
    "model.groups": "GroupAxis",
    "model.file_renewal": "RenewalEquation FileRenewal FileEpidemic",
    "model.flows": "Importation Infection Pulse Transition",
    "model.kernel_algebra": "Kernel Scaled Sum Convolution",
    "model.kernels": "Delay Exponential Gamma Tabulated Window convolve",
    "model.leaves": "Parameterised",
    "model.matrix_kernel": "MatrixKernel",
    "model.noise": "NoiseTerm ProcessNoise",
    "model.renewal": "Renewal RenewalModel",
    "model.renewal_epidemic": "RenewalEpidemic RenewalEpidemicModel",
    "model.seasons": "Campaign Cosine Covariate Harmonics Periodic Season Spline Steps Table",
    "numerics.estimate": "Estimate",
    "outbreak.classical": "final_size_bound final_size_formula r0_bound",
    "outbreak.effective": "effective_r",
    "outbreak.endemic.attractor": "attractor bifurcation_diagram",
    "outbreak.endemic.cycle": "endemic_cycle",
    "outbreak.endemic.doubling": "period_doubling",
    "outbreak.endemic.equilibria": "equilibria",
    "outbreak.endemic.equilibrium": "equilibrium",
    "outbreak.extinction": "extinction",
    "outbreak.final_size": "final_size",
    "outbreak.groups": "final_size_by_group",
    "outbreak.matching": "match_final_size",
    "outbreak.simulate": "Run disease_free simulate",
    "outbreak.stochastic": "simulate_stochastic",
    "outbreak.waves": "waves",
    "threshold.answers": "growth_rate r0",
    "threshold.continued_fraction": "ContinuedFraction",
    "threshold.critical": "critical_value",
    "threshold.discretisation": "Discretisation",
    "threshold.early_growth": "r0_from_growth",
    "threshold.floquet": "Floquet",
    "threshold.fourier": "Fourier",
    "threshold.profiles": "Profile eigenfunction reproductive_value",
    "threshold.sensitivity": "elasticities sensitivity",
    "threshold.series": "Series",
}

NAMESPACE_OF = {
    name: f"seasonal_jax.{namespace}"
    for namespace, names in _NAMESPACES.items()
    for name in names.split()
}
