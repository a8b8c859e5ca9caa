#!/bin/sh
# From an OpenFOAM case to a study, pictures of the wake and a forecast of its lift: run.sh [FOLDER]
# Needs OpenFOAM and lyapdist's extra "mesh". Everything is written into FOLDER.
set -eu

here=$(cd "$(dirname "$0")" && pwd)
folder=${1:-results/cylinder}
export WM_PROJECT_DIR="${WM_PROJECT_DIR:-/usr/share/openfoam}"  # where Debian's package has it

mkdir -p "$folder"
if [ ! -d "$folder/case" ]; then
    cp -R "$here/case" "$here/study.toml" "$folder"
    cat "$here/signals" >> "$folder/case/system/controlDict"
fi
cd "$folder"

if [ ! -d case/114 ]; then
    echo "Running OpenFOAM for about 90 s. Its output is in $folder/openfoam.log."
    blockMesh -case case > openfoam.log
    icoFoam -case case >> openfoam.log
fi
lyapdist run study.toml
lyapdist report study.zarr
python "$here/pictures.py"
python "$here/lift.py"
