#!/bin/bash
# Fill in the External job in RELION 3.1's GUI as the README says, run it, and browse for its output in the next job.
# Needs Debian's relion-gui, xvfb, xdotool and imagemagick, and relion-racer on the PATH.
#
#   xvfb-run -s "-screen 0 1000x900x24" scripts/try_gui.sh DIR_FOR_SCREENSHOTS
set -euo pipefail
shots=$(realpath "$1")
cd "$(mktemp -d)"
relion-racer demo . >/dev/null
rm -r External
touch .gui_projectdir
relion >gui.log 2>&1 &
trap 'kill %1' EXIT
sleep 3

click() { xdotool mousemove "$1" "$2" click 1 && sleep 0.7; }
fill() { click "$1" "$2" && xdotool type "$3"; }
shoot() { sleep 1 && import -window root -trim +repage "$shots/$1.png"; }

click 45 350 # External
fill 570 72 relion-racer
fill 570 148 particles.star
shoot input
click 740 366 # Run
for _ in $(seq 120); do
    [ -e External/job001/RELION_JOB_EXIT_SUCCESS ] || sleep 1
done
click 45 350 # has the GUI look at the markers
click 60 465 # the finished job
shoot finished
grep -E "External/job001/ +None +99 +2" default_pipeline.star

click 60 170 # 2D classification
click 725 72 # Browse
shoot browse
find .Nodes/3 -name particles.star | grep External/job001
