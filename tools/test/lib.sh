# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Keeping the tally: a line per test in $OCHRE_TALLY, `ok NAME` or `FAIL NAME`.
# Indented lines after a failure give its reason.

FAILED=0

# record ok|FAIL NAME
record() {
	printf '%-4s %s\n' "$1" "$2"
	[[ -z ${OCHRE_TALLY:-} ]] || echo "$1 $2" >>"$OCHRE_TALLY"
	[[ $1 == ok ]] || FAILED=1
}

# check NAME COMMAND...: one test, which passes if COMMAND does. The first failure in a function ends it.
check() {
	local name=$1 status
	shift
	set +e
	(
		set -e
		"$@"
	)
	status=$?
	set -e
	if ((status == 0)); then record ok "$name"; else record FAIL "$name"; fi
}

# The last command of a suite.
finish() { ((FAILED == 0)); }
