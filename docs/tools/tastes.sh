#!/bin/sh
# Draws docs/img/tastes.png. Run it from the root of the repository.
set -e
PYTHONPATH=examples slacerd sim --app tastes:Tastes --peers 240 --until never --cycles 50 \
    --every 10 --seed 1 --out build/tastes
# The page is our own, and Chromium refuses to run as root with its sandbox.
chromium --headless --no-sandbox --hide-scrollbars --window-size=800,760 --virtual-time-budget=8000 \
    --screenshot=docs/img/tastes.png build/tastes/report.html
