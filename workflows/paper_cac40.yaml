# yaml-language-server: $schema=../configs/workflow.schema.json
# Greenberg and Gosse, section 5.2: the CAC 40's daily closes, in a CSV file laid out as Yahoo Finance's are.
# The tests run this on data/^FCHI.csv in github.com/today-today/sample_code. Put it beside this file.
# The paper's long cycle is the first chirp: docs/paper.md shows how to set it apart.
input:
  path: ^FCHI.csv
  variable: Close
  dim: row  # one sample a trading day, whatever the calendar says
  end: 2008-08-29
  samples: 1024

steps:
  - detrend: {degree: 5}
  - denoise
  - spectrum: {pad: 4}
  - extrema: {count: 32}
  - fit: {method: pointwise, max_chirps: 32, levels: 1}
  - attributes

output:
  path: paper_cac40.chirps.zarr
  keep: [signal, spectrum]
