#!/bin/sh
# The figures of Greenberg and Gosse, sections 4 and 5.1, and the results behind them:
#   sh workflows/paper_figures.sh FOLDER [png|svg|pdf]
set -eu
folder=${1:?name the folder to write to}
format=${2:-png}

mkdir -p -- "$folder/results"
for figure in 1-2:procedures 3-4:hierarchy 5:cubic 6:sinusoidal 7:noisy; do
  name=paper_${figure#*:}
  # A workflow writes its result beside itself.
  cp -- "$(dirname -- "$0")/$name.yaml" "$folder/results/"
  chirpflow run "$folder/results/$name.yaml" --set execution.workers=1
  chirpflow plot "$folder/results/$name.yaml" "$folder/figure_${figure%:*}_${figure#*:}.$format"
done
