# yaml-language-server: $schema=../configs/workflow.schema.json
# Echolocation calls in an ultrasonic recording. Put yours beside this file, or name it:
#   chirpflow run workflows/bat_call.yaml --set input.path=/data/night.wav
# For a time-expanded file, give the true input.sample_interval too.
# The tests run this on half a second at 500 kHz, labelled Myotis mystacinus, from the examples of BatDetect2
# (example_data/audio/20170701_213954-MYOMYS-LR_0_0.5.wav in github.com/macaodha/batdetect2, CC BY-NC 4.0).
input:
  path: bat.wav

steps:
  - bandpass: {low: 20_000}
  - window: {length: 0.016, overlap: 0.008}  # a call lasts about 3 ms
  - fit: {max_chirps: 8}
  - attributes

output:
  path: bat.chirps.zarr
