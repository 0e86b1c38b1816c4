# yaml-language-server: $schema=../configs/workflow.schema.json
# Greenberg and Gosse, section 4.2: the L2 procedure, applied again and again to what it left of the amplitude.
# The input is built in. `chirpflow plot` of this file gives the paper's figures 3 and 4.
input:
  example: paper_academic

steps:
  - spectrum: {pad: 4}
  - fit: {method: l2, max_chirps: 64, target_snr: null}

sweep:
  fit.levels: [2, 3, 4]

output:
  path: paper_hierarchy.zarr  # a sweep writes the folder paper_hierarchy.sweep
