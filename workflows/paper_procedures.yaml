# yaml-language-server: $schema=../configs/workflow.schema.json
# Greenberg and Gosse, section 4.1: one Gaussian for the amplitude (4 - omega^2)^2 (1/2 + omega^2), by each
# of the two procedures. The input is built in. `chirpflow plot` of this file gives the paper's figures 1 and 2.
input:
  example: paper_academic

steps:
  - spectrum: {pad: 4}
  - fit: {method: pointwise, max_chirps: 1}

sweep:
  fit.method: [pointwise, l2]

output:
  path: paper_procedures.zarr  # a sweep writes the folder paper_procedures.sweep
