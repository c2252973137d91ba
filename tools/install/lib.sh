# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Where Ochre's files go, for `make install`, `make uninstall` and the Debian packages.

# shellcheck source=tools/env/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../env/lib.sh"

umask 022
PATH+=:/usr/sbin:/sbin
DESTDIR=${OCHRE_DESTDIR:+$(realpath -m -- "$OCHRE_DESTDIR")}
PREFIX=${OCHRE_PREFIX:-/usr/local}
# The path of ochrectl goes into a systemd unit and into udev's rules.
[[ $PREFIX =~ ^/[[:alnum:]/._:@+-]*$ ]] || die "PREFIX must be an absolute path of plain characters, not '$PREFIX'"
PREFIX=${PREFIX%/}
# kmod looks here whatever PREFIX is. Most systems have merged it into /usr.
LIB=$(realpath /lib)
VERSION=$(sed -n 's/^PACKAGE_VERSION="\(.*\)"$/\1/p' "$TOP/dkms.conf")
DKMS_SOURCE=/usr/src/ochre-$VERSION
# shellcheck disable=SC2034 # for the scripts that source this
KDIR=$(realpath -m -- "${OCHRE_KDIR:-/lib/modules/$(uname -r)/build}")

# The files that build-ochrectl makes, and their places below PREFIX.
declare -A OCHRECTL_FILES=(
	[ochrectl]=bin/ochrectl
	[ochrectl.1]=share/man/man1/ochrectl.1
	[ochrectl.bash]=share/bash-completion/completions/ochrectl
	[_ochrectl]=share/zsh/site-functions/_ochrectl
	[ochrectl.fish]=share/fish/vendor_completions.d/ochrectl.fish
	[ochrectl@.service]=lib/systemd/system/ochrectl@.service
	[72-ochre.rules]=lib/udev/rules.d/72-ochre.rules
	[ochre_drm.h]=include/drm/ochre_drm.h
	[ochre-raspberrypi.dtbo]=share/ochre/ochre-raspberrypi.dtbo
)
# Debian's zsh has no site-functions in /usr.
[[ $PREFIX != /usr || ! -e /etc/debian_version ]] || OCHRECTL_FILES[_ochrectl]=share/zsh/vendor-completions/_ochrectl

# place_ochrectl BUILT: installs what build-ochrectl left in that folder.
place_ochrectl() {
	local name mode
	for name in "${!OCHRECTL_FILES[@]}"; do
		[[ $name != *.dtbo || -e $1/$name ]] || continue
		if [[ $name == ochrectl ]]; then mode=755; else mode=644; fi
		install -D -m "$mode" "$1/$name" "$DESTDIR$PREFIX/${OCHRECTL_FILES[$name]}"
	done
	sed -i "s|=/usr/bin/|=$PREFIX/bin/|" "$DESTDIR$PREFIX/${OCHRECTL_FILES[ochrectl@.service]}"
}

# place_blacklist NAME: each way of installing the module has a file of its own.
place_blacklist() { install -D -m 644 "$TOP/tools/install/modprobe.conf" "$DESTDIR$LIB/modprobe.d/$1.conf"; }

place_dkms_source() {
	rm -rf "$DESTDIR$DKMS_SOURCE"
	mkdir -p "$DESTDIR$DKMS_SOURCE"
	tar -C "$TOP" -c --mode=go=u-w "${MODULE_SOURCES[@]}" dkms.conf uapi tools/env/lib.sh \
		tools/kernel/{add-metadata,check,dkms-build,external,series} |
		tar -C "$DESTDIR$DKMS_SOURCE" -x --no-same-owner
}

remove_from_dkms() {
	[[ -n $DESTDIR || ! -d /var/lib/dkms/ochre/$VERSION ]] || dkms remove "ochre/$VERSION" --all
	rm -rf "$DESTDIR$DKMS_SOURCE"
}

# Those that `make install` has put in place without DKMS.
remove_plain_modules() {
	local module
	for module in "$DESTDIR$LIB"/modules/*/updates/ochre.ko; do
		[[ -e $module ]] || continue
		rm "$module"
		[[ -n $DESTDIR ]] || depmod "$(basename "${module%/updates/*}")"
	done
}

# Whether the module in DKMS is that of the package ochre-dkms.
has_dkms_package() { [[ -e $DESTDIR$LIB/modprobe.d/ochre.conf ]]; }

# finish_module KDIR BUILT FINISHED: strips the module, and signs it with SIGN_KEY or the kernel's key.
finish_module() {
	local hash key=${OCHRE_SIGN_KEY:-} certificate=${OCHRE_SIGN_CERT:-${OCHRE_SIGN_KEY:-}}
	hash=$(kernel_setting "$1" MODULE_SIG_HASH)
	[[ -n $key || -z $certificate ]] || die "SIGN_CERT needs SIGN_KEY"
	[[ -n $hash || -z $key ]] || die "SIGN_KEY: this kernel has no CONFIG_MODULE_SIG"
	"${CROSS_COMPILE:-}strip" --strip-debug -o "$3" "$2"
	[[ -n $hash ]] || return 0
	if [[ -z $key ]]; then
		key=$(kernel_setting "$1" MODULE_SIG_KEY) certificate=$1/certs/signing_key.x509
		[[ $key == /* || $key == pkcs11:* ]] || key=$1/$key
		# A distribution keeps its key to itself.
		if [[ ! -r $certificate || ! -r $key && $key != pkcs11:* ]]; then
			say "the module is unsigned, so Secure Boot would refuse it; SIGN_KEY and SIGN_CERT sign it"
			return
		fi
	fi
	"$1/scripts/sign-file" "$hash" "$key" "$certificate" "$3" ||
		die "cannot sign the module with the key '$key' and the certificate '$certificate'"
}

# Puts what was installed or removed into each initramfs, if `ochrectl enable` is in force.
refresh_boot() { [[ -n $DESTDIR ]] || "$PREFIX/bin/ochrectl" refresh; }
