"""Check a fit of the simulated star with ArviZ."""

import arviz as az

import jaxrv

result = jaxrv.fit(jaxrv.example(), planets=2)
data = result.to_arviz(log_likelihood=True)
print(az.summary(data, var_names=["period", "k", "e", "jitter"]))
print(az.loo(data))
az.plot_trace(data.sel(chain=slice(0, 3)), var_names=["period", "k"])
