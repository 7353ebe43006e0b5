"""The module names that released pickles give for the states' classes."""

import sys

from adanorm_optax._adagrad import transform
from adanorm_optax._auto import estimate, scaling, state

sys.modules.update(
    {
        "adanorm_optax._auto_leaf": state,
        "adanorm_optax._distance": estimate,
        "adanorm_optax._factored": scaling,
        "adanorm_optax._transform": transform,
    }
)
