# yaml-language-server: $schema=../configs/workflow.schema.json
# A model cube, and no recording: a winding channel among folded layers. It thins from west to east, and so
# tunes at ever higher frequencies. This draws it, beside the same slice by a short-time Fourier transform:
#   chirpflow run workflows/channel_cube.yaml
#   chirpflow plot workflows/channel_cube.yaml channel.png --time 1128ms --frequencies 18,32,50 --rgb --stft
input:
  example: channel  # for a survey of your own, write `path: cube.sgy` instead

steps:
  - events

output:
  path: channel_model.events.zarr
