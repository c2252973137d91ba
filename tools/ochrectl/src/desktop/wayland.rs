// SPDX-License-Identifier: GPL-2.0
//! Leases through Wayland's `drm-lease-v1`.

use std::os::fd::OwnedFd;

use anyhow::{Context, Result, ensure};
use wayland_client::globals::{GlobalListContents, registry_queue_init};
use wayland_client::protocol::wl_registry::WlRegistry;
use wayland_client::{
    Connection, Dispatch, Proxy, QueueHandle, delegate_noop, event_created_child,
};
use wayland_protocols::wp::drm_lease::v1::client::{
    wp_drm_lease_connector_v1::{self as connector, WpDrmLeaseConnectorV1 as Connector},
    wp_drm_lease_device_v1::{self as device, WpDrmLeaseDeviceV1 as Device},
    wp_drm_lease_request_v1::WpDrmLeaseRequestV1 as Request,
    wp_drm_lease_v1::{self as lease, WpDrmLeaseV1 as Lease},
};

#[derive(Default)]
struct State {
    offers: Vec<(String, (Device, Connector))>,
    /// The devices that have listed their connectors.
    listed: Vec<Device>,
    /// No file means that the compositor refused the lease.
    answer: Option<Option<OwnedFd>>,
}

struct Held(Connection, Lease);

impl Drop for Held {
    fn drop(&mut self) {
        self.1.destroy();
        let _ = self.0.flush();
    }
}

pub fn lease(outputs: &[String]) -> Result<super::Lease> {
    let connection = Connection::connect_to_env()?;
    let (globals, mut queue) = registry_queue_init::<State>(&connection)?;
    let (handle, mut state) = (queue.handle(), State::default());
    let mut names = globals.contents().clone_list();
    names.retain(|global| global.interface == Device::interface().name);
    ensure!(!names.is_empty(), "it lacks the drm-lease-v1 protocol");
    for global in &names {
        let _: Device = globals.registry().bind(global.name, 1, &handle, ());
    }
    while state.listed.len() < names.len() {
        queue.blocking_dispatch(&mut state)?;
    }

    let chosen = super::choose(&state.offers, outputs)?;
    let (_, (device, _)) = chosen.first().context("no output was named")?;
    ensure!(
        chosen.iter().all(|(_, (other, _))| other == device),
        "the outputs are on different cards"
    );
    let request = device.create_lease_request(&handle, ());
    for (_, (_, connector)) in chosen {
        request.request_connector(connector);
    }
    let held = Held(connection, request.submit(&handle, ()));
    while state.answer.is_none() {
        queue.blocking_dispatch(&mut state)?;
    }
    Ok(super::Lease {
        file: state.answer.flatten().context("it refused the request")?,
        _connection: Box::new(held),
    })
}

impl Dispatch<Device, ()> for State {
    fn event(
        state: &mut Self,
        device: &Device,
        event: device::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        match event {
            device::Event::Connector { id } => {
                state.offers.push((String::new(), (device.clone(), id)));
            }
            device::Event::Done if !state.listed.contains(device) => {
                state.listed.push(device.clone());
            }
            _ => {}
        }
    }

    event_created_child!(State, Device, [device::EVT_CONNECTOR_OPCODE => (Connector, ())]);
}

impl Dispatch<Connector, ()> for State {
    fn event(
        state: &mut Self,
        connector: &Connector,
        event: connector::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        let mut offers = state.offers.iter();
        match (offers.position(|(_, offer)| offer.1 == *connector), event) {
            (Some(index), connector::Event::Name { name }) => state.offers[index].0 = name,
            (Some(index), connector::Event::Withdrawn) => drop(state.offers.remove(index)),
            _ => {}
        }
    }
}

impl Dispatch<Lease, ()> for State {
    fn event(
        state: &mut Self,
        _: &Lease,
        event: lease::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        state.answer = Some(match event {
            lease::Event::LeaseFd { leased_fd } => Some(leased_fd),
            _ => None,
        });
    }
}

impl Dispatch<WlRegistry, GlobalListContents> for State {
    fn event(
        _: &mut Self,
        _: &WlRegistry,
        _: <WlRegistry as Proxy>::Event,
        _: &GlobalListContents,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
    }
}

delegate_noop!(State: Request);
