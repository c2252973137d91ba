// SPDX-License-Identifier: GPL-2.0

/* Kbuild compiles only what is in a module's own folder. */
#include "../rust/helpers.c"
