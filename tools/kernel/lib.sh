# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The kernel's source, and configuring it. For use in the sandbox.

# shellcheck source=tools/env/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../env/lib.sh"

# shellcheck disable=SC2034 # for the scripts that source this
if is_cross; then
	export ARCH=$GUEST_ARCH CROSS_COMPILE=aarch64-linux-gnu-
	export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=${CROSS_COMPILE}gcc
	KERNEL_IMAGE=arch/arm64/boot/Image RUST_TARGET=aarch64-unknown-linux-gnu
else
	KERNEL_IMAGE=arch/x86/boot/bzImage
fi
# shellcheck disable=SC2034 # likewise
RASPI_TREE=broadcom/bcm2837-rpi-3-b.dtb

# What a distribution kernel needs to mount the root and reach the host.
BOOT_MODULES=(virtio_pci virtio_mmio virtio_blk virtio_console erofs overlay 9p 9pnet_virtio evdev)
# The power button is the second input device of an x86 machine.
is_cross || BOOT_MODULES+=(button)

package_version() { dpkg-query --admindir="$OCHRE_SANDBOX/var/lib/dpkg" -W -f '${Version}\n' "$@"; }

# unpack_source DIR: puts a pristine tree there. The sandbox shows the user's KSRC at /ksrc.
unpack_source() {
	local source=/usr/src/linux-source-$KERNEL_SERIES.tar.xz
	[[ -z ${OCHRE_KSRC:-} ]] || source=/ksrc
	say "unpacking ${OCHRE_KSRC:-Linux $KERNEL_SERIES}"
	rm -rf "$1"
	mkdir -p "$1"
	if [[ -d $source ]]; then
		require_usable_tree "$source" "$OCHRE_KSRC"
		tar -C "$source" -c --exclude=.git . | tar -C "$1" -x --no-same-owner
		# Kbuild refuses a tree that has been built in.
		make -s -C "$1" mrproper
	else
		tar -x -f "$source" -C "$1" --strip-components=1 --no-same-owner ||
			die "cannot unpack '${OCHRE_KSRC:-$source}', which should be a kernel's tarball"
		require_usable_tree "$1" "${OCHRE_KSRC:-$source}"
	fi
}

# Changes with any file of the user's KSRC.
named_source_version() { find /ksrc -name .git -prune -o -type f -printf '%P %s %T@\n' | sort | digest; }

# versions_with_source PACKAGE...: the versions of the kernel's source and of those packages.
versions_with_source() {
	if [[ -n ${OCHRE_KSRC:-} ]]; then
		named_source_version
		(($# == 0)) || package_version "$@"
	else
		package_version "linux-source-$KERNEL_SERIES" "$@"
	fi
}

# Prints the path of the shared tree, which nothing writes to.
kernel_source() { cached "linux-$(versions_with_source | digest)" unpack_source; }

# Changes whenever kernels have to be built anew.
toolchain_versions() { versions_with_source rustc bindgen gcc clang; }

# update_apt DIR: fetches the mirror's index into DIR, and sets APT to the options that use it.
update_apt() {
	mkdir -p "$1"/{lists,archives}/partial
	APT=(-qq -o "Dir::State=$1" -o "Dir::Cache=$1" -o Dir::State::status=/dev/null
		-o "APT::Sandbox::User=$(id -un)" -o "APT::Architecture=$DEBIAN_ARCH")
	apt-get "${APT[@]}" update >&2
}

# The settings in configuration fragments; of two for one option, the later.
settings() {
	sed -nE 's/^# (CONFIG_\w+) is not set$/\1=n/; /^CONFIG_/p' "$@" | tac | sort -s -u -t= -k1,1
}

# configure SOURCE BUILD SETTINGS [MAKE-ARGUMENT...]: tinyconfig plus SETTINGS, all of which must hold.
configure() {
	local source=$1 build=$2 wanted=$3 lost actual
	shift 3
	make -s -C "$source" O="$build" "$@" tinyconfig >/dev/null
	# The later of two settings wins, also within a choice, and Kconfig remarks on each.
	echo "$wanted" >>"$build/.config"
	make -s -C "$source" O="$build" "$@" olddefconfig 2>&1 | sed '/warning: override/d'
	lost=$(while IFS='=' read -r option value; do
		actual=$(sed -n "s/^$option=//p" "$build/.config")
		[[ ${actual:-n} == "$value" ]] || echo "$option=$value"
	done <<<"$wanted")
	[[ -z $lost ]] || die "the kernel's configuration did not keep: ${lost//$'\n'/ }"
}

# Turns Kbuild's line per file into a line per 200.
progress() {
	local step file count=0
	while read -r step file; do
		[[ $step != CC && $step != RUSTC ]] || ((++count % 200)) || echo "   $count files: $file"
	done
}

# manual DIR: builds the manual's web pages there, as the kernel's own documentation is built.
manual() {
	sphinx-build -q -W --keep-going -C -D project=Ochre -D highlight_language=none \
		-d "$(build_dir)/doctrees" -E "$TOP/Documentation" "$1"
}
