"""The module names that released pickles give for the states' classes."""

import sys

from adanorm_optax._adagrad import transform
from adanorm_optax._auto import scaling, state, step_rule

sys.modules.update(
    {
        "adanorm_optax._auto_leaf": state,
        "adanorm_optax._distance": step_rule,
        "adanorm_optax._factored": scaling,
        "adanorm_optax._transform": transform,
    }
)
