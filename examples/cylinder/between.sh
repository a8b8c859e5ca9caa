#!/bin/sh
# From wakes at three Reynolds numbers to a model at a fourth: between.sh [FOLDER]
# Needs OpenFOAM and lyapdist's extra "mesh". Everything is written into FOLDER.
set -eu

here=$(cd "$(dirname "$0")" && pwd)
folder=${1:-results/between}
export WM_PROJECT_DIR="${WM_PROJECT_DIR:-/usr/share/openfoam}"  # where Debian's package has it

mkdir -p "$folder"
cp "$here/between.toml" "$folder"
cd "$folder"

for reynolds in 80 110 160; do
    case="re$reynolds"
    [ -d "$case/130" ] && continue
    echo "Running OpenFOAM at Re $reynolds for about 90 s. Its output is in $folder/$case.log."
    [ -d "$case" ] || cp -R "$here/case" "$case"
    # A later entry replaces an earlier one. The slowest wake needs 70 time units to settle.
    echo "nu $(awk "BEGIN { print 1 / $reynolds }");" >> "$case/constant/transportProperties"
    echo "endTime 130; purgeWrite 300;" >> "$case/system/controlDict"
    blockMesh -case "$case" > "$case.log"
    icoFoam -case "$case" >> "$case.log"
done
lyapdist run between.toml
lyapdist report between.zarr
lyapdist interpolate between.zarr --reynolds 130 -n 6 --validate --plot reynolds.png --out re130.nc
