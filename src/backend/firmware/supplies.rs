// SPDX-License-Identifier: GPL-2.0

//! What a device tree's framebuffer needs in order to stay lit.
//!
//! The boot loader has turned these supplies on, and the kernel turns off any that has no user. The
//! picture may survive without one, so only `EPROBE_DEFER` and `ENOMEM` stop the probe.

use crate::kapi::{
    of::Node,
    supply::{Clock, PowerDomain},
};
use kernel::{
    device::{Bound, Device},
    prelude::*,
    regulator,
    str::CString,
};

/// The most clocks, and the most power domains, that a node may list.
const MAX_LISTED: u32 = 64;

/// The regulators are held until the device is unbound.
#[derive(Default)]
pub(super) struct Supplies {
    clocks: KVec<Clock>,
    domains: KVec<PowerDomain>,
}

fn tolerate<T>(
    device: &Device,
    what: kernel::fmt::Arguments<'_>,
    result: Result<T>,
) -> Result<Option<T>> {
    match result {
        Err(error) if error != EPROBE_DEFER && error != ENOMEM => {
            dev_warn!(device, "cannot keep {what} on: {error:?}\n");
            Ok(None)
        }
        result => result.map(Some),
    }
}

impl Supplies {
    pub(super) fn enable(device: &Device<Bound>, node: &Node) -> Result<Self> {
        let clocks = node.count_phandles(c"clocks", c"#clock-cells");
        let domains = node.count_phandles(c"power-domains", c"#power-domain-cells");
        if clocks.max(domains) > MAX_LISTED {
            dev_err!(
                device,
                "the node lists more than {MAX_LISTED} clocks or power domains\n"
            );
            return Err(EINVAL);
        }
        let mut this = Self::default();
        for index in 0..clocks {
            let clock = Clock::enable(node, index);
            if let Some(clock) = tolerate(device, fmt!("clock {index}"), clock)? {
                this.clocks.push(clock, GFP_KERNEL)?;
            }
        }
        let names = node.property_names().filter_map(|name| name.to_str().ok());
        for name in names.filter_map(|name| name.strip_suffix("-supply")) {
            let supply = CString::try_from_fmt(fmt!("{name}"))?;
            let enabled = regulator::devm_enable_optional(device, &supply);
            tolerate(device, fmt!("the supply {name:?}"), enabled)?;
        }
        // The platform bus itself keeps a single domain on.
        for index in (0..domains).filter(|_| domains > 1) {
            let domain = PowerDomain::enable(device, index);
            if let Some(domain) = tolerate(device, fmt!("power domain {index}"), domain)? {
                this.domains.push(domain, GFP_KERNEL)?;
            }
        }
        Ok(this)
    }
}
