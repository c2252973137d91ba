# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Keeping the tally: a line per test in $OCHRE_TALLY, `ok NAME` or `FAIL NAME`.
# Indented lines after a failure give its reason.

# shellcheck source=tools/test/inputs.sh
. "$TOP/tools/test/inputs.sh"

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

# resumable NAME COMMAND...: runs a command that records tests, and keeps its tally if all passed.
# With RESUME=1, a tally that was kept for the same inputs stands in for the run.
resumable() {
	local name=$1 before kept part status
	shift
	# A part of a suite tests what was built when the suite began.
	before=${OCHRE_INPUTS-$(inputs)}
	kept=$(build_dir)/passed/$before-$(digest <<<"$name")
	if [[ -n ${OCHRE_RESUME:-} && -n $before && -e $kept ]]; then
		say "$name: $(grep -c ^ok "$kept") passed on $(date -r "$kept" '+%F %R'), with the same inputs"
		cat "$kept" >>"$OCHRE_TALLY"
		return
	fi
	mkdir -p "${kept%/*}"
	rm -f "$kept"
	part=$(mktemp "$OCHRE_TALLY.XXXXXX")
	set +e
	(
		set -e
		OCHRE_INPUTS=$before OCHRE_TALLY=$part "$@"
	) </dev/null
	status=$?
	set -e
	if grep -q ^FAIL "$part"; then
		FAILED=1
	elif ((status != 0)); then
		OCHRE_TALLY=$part record FAIL "$name: ended with status $status"
	elif [[ ! -s $part ]]; then
		OCHRE_TALLY=$part record FAIL "$name: ran no test"
	elif [[ -n $before && $(inputs) == "$before" ]]; then
		cp "$part" "$kept.new" && mv "$kept.new" "$kept"
	fi
	cat "$part" >>"$OCHRE_TALLY"
	rm "$part"
}

# A `check` that takes long, and that no later one depends on.
long_check() { resumable "$1" check "$@"; }
