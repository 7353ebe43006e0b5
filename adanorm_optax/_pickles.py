"""The places where released pickles look for the states' classes."""

import sys

from adanorm_optax import _auto
from adanorm_optax._adagrad import transform
from adanorm_optax._auto import formats, scaling

for _name in ("_auto_leaf", "_distance", "_factored"):
    sys.modules[f"adanorm_optax.{_name}"] = formats
for _name in ("estimate", "sketch", "state"):
    sys.modules[f"adanorm_optax._auto.{_name}"] = formats
sys.modules["adanorm_optax._transform"] = transform
vars(_auto).update(AutoAdaGradNormState=formats.AutoAdaGradNormState)
vars(scaling).update(Moments=formats.Moments)
