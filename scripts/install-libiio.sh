#!/bin/sh
# The Pluto tests need libiio 0.x and its iio_info. Install them where that needs no password, or say how.
packages="libiio0 libiio-utils"

command -v iio_info >/dev/null && exit 0

if command -v apt-get >/dev/null; then
    if [ "$(id -u)" = 0 ]; then as_root="env"; else as_root="sudo -n env"; fi
    apt="$as_root DEBIAN_FRONTEND=noninteractive apt-get -qq"
    echo "Installing $packages"
    # One unreachable source fails the update, although the packages may still install.
    $apt update >/dev/null 2>&1
    $apt install -y --no-install-recommends $packages >/dev/null && exit 0
fi

cat >&2 <<MESSAGE
libiio or its tools are missing, so tests of the Pluto backend will be skipped. To run them, install:
  Debian, Ubuntu:  sudo apt-get install $packages
  Fedora:          sudo dnf install libiio libiio-utils
  elsewhere:       libiio 0.25 or 0.26, from https://github.com/analogdevicesinc/libiio/releases
MESSAGE
