# yaml-language-server: $schema=../configs/workflow.schema.json
# The gravitational wave GW150914, from 32 s of raw strain at LIGO Hanford, sampled at 4096 Hz.
# The data are the LIGO Open Science Center's. Put the file named below beside this one: it is in
# github.com/losc-tutorial/LOSC_Event_tutorial. Times are GPS seconds, from 1126259446.
input:
  path: H-H1_LOSC_4_V2-1126259446-32.hdf5
  variable: strain/Strain

steps:
  - whiten
  - bandpass: {low: 35, high: 350}
  - window: {length: 1, overlap: 0.5}
  - fit: {max_chirps: 2}  # the merger, and the inspiral before it
  - attributes
  - uncertainty

output:
  path: gw150914.chirps.zarr
  keep: [signal]
