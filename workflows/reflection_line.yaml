# yaml-language-server: $schema=../configs/workflow.schema.json
# A seismic reflection line in SEG-Y. Put yours beside this file as line.sgy, or name it:
#   chirpflow run workflows/reflection_line.yaml --set input.path=/data/line.sgy
# The tests run this on line 31-81 of the USGS survey of the National Petroleum Reserve, Alaska
# (data/31_81_PR.sgy in github.com/agilescientific/seisplot).
input:
  path: line.sgy

steps:
  - detrend: {degree: 1}
  - spectrum: {pad: 4}
  - extrema: {prominence: 0.01}
  - fit: {method: refined, max_chirps: 40}
  - attributes

output:
  path: line.chirps.zarr
