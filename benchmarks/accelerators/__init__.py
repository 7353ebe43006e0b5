"""Compiling for a TPU or GPU on a machine that has none."""

import os

# Before JAX is imported. Without these, the TPU's library would look for a device, and
# ask a cloud's metadata server where it is.
os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_ACCELERATOR_TYPE="v5litepod-1",
    TPU_LOG_DIR="disabled",
    ALLOW_MULTIPLE_LIBTPU_LOAD="1",
)
