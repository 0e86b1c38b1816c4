# yaml-language-server: $schema=../configs/workflow.schema.json
# Greenberg and Gosse, section 5.2: the daily closes of the Hang Seng China Enterprises Index, in a CSV file
# laid out as Yahoo Finance's are.
# The tests run this on ^HSCE.csv in github.com/RayLam802/Stock-MArket-Forecasting. Put it beside this file.
input:
  path: ^HSCE.csv
  variable: Close
  dim: row  # one sample a trading day, whatever the calendar says
  end: 2008-08-29
  samples: 1024

steps:
  - detrend: {degree: 6}
  - denoise
  - spectrum: {pad: 4}
  - extrema: {count: 32}
  - fit: {method: pointwise, max_chirps: 32, levels: 1}
  - attributes

output:
  path: paper_hscei.chirps.zarr
  keep: [signal, spectrum]
