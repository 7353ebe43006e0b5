"""The places where released pickles look for the states' classes."""

import sys
import types

from adanorm_optax import _auto
from adanorm_optax._adagrad import transform
from adanorm_optax._auto import scaling, state

_old_module = types.ModuleType("adanorm_optax._auto.formats")
vars(_old_module).update(
    AutoAdaGradNormState=state.AutoAdaGradNormState,
    Estimate=state.Estimate,
    LeafState=state.LeafState,
    Moments=state.Moments,
    Sketch=state.SavedSketch,
    WhitenedLeafState=state.WhitenedLeafState,
)
for _name in ("_auto_leaf", "_distance", "_factored"):
    sys.modules[f"adanorm_optax.{_name}"] = _old_module
for _name in ("estimate", "formats", "sketch"):
    sys.modules[f"adanorm_optax._auto.{_name}"] = _old_module
sys.modules["adanorm_optax._transform"] = transform
vars(_auto).update(AutoAdaGradNormState=state.AutoAdaGradNormState)
vars(scaling).update(Moments=state.Moments)
