#!/bin/sh
# The live page's tests need Chromium or Chrome. Install it where that needs no password, or say how.
for name in chromium chromium-browser google-chrome; do
    command -v "$name" >/dev/null && exit 0
done

sh "$(dirname "$0")/install-packages.sh" chromium && exit 0

cat >&2 <<MESSAGE
Chromium is missing, so tests of the live page will be skipped. To run them, install:
  Debian:     sudo apt-get install chromium
  Ubuntu:     sudo snap install chromium
  elsewhere:  Chromium or Chrome, on the PATH as chromium, chromium-browser or google-chrome
MESSAGE
