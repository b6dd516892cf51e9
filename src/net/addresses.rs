//! This machine's addresses, and which of them a phone could reach.

use std::net::{IpAddr, Ipv4Addr};

/// What the names of interfaces start with. These lead only to containers and virtual machines.
const VIRTUAL: [&str; 12] = [
    "docker",
    "br-",
    "bridge",
    "virbr",
    "vmnet",
    "vmware",
    "vboxnet",
    "vethernet",
    "cni",
    "podman",
    "lxc",
    "lxd",
];
const TUNNELS: [&str; 8] = ["tailscale", "wg", "wireguard", "zt", "zerotier", "wt", "utun", "tun"];

#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    pub interface: String,
    pub ip: Ipv4Addr,
}

impl Address {
    fn is_one_of(&self, starts: &[&str]) -> bool {
        starts.iter().any(|start| self.interface.to_lowercase().starts_with(start))
    }

    /// The internet does not route to it. Tailscale's are in 100.64.0.0/10.
    pub fn is_private(&self) -> bool {
        self.ip.is_private() || matches!(self.ip.octets(), [100, 64..128, ..])
    }

    pub fn is_in_tunnel(&self) -> bool {
        self.is_private() && self.is_one_of(&TUNNELS)
    }

    pub fn is_on_lan(&self) -> bool {
        self.is_private() && !self.is_one_of(&TUNNELS) && !self.is_one_of(&VIRTUAL)
    }
}

/// The IPv4 addresses of the interfaces that are up.
pub fn all() -> Vec<Address> {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    let up = interfaces.filter(if_addrs::Interface::is_oper_up);
    up.filter_map(|interface| match interface.ip() {
        IpAddr::V4(ip) => Some(Address { interface: interface.name, ip }),
        IpAddr::V6(_) => None,
    })
    .collect()
}

/// Whether a link could open on another device than this one.
pub fn is_reachable_from_phone(link: &str) -> bool {
    match url::Url::parse(link).ok().as_ref().and_then(url::Url::host) {
        Some(url::Host::Domain(name)) => name != "localhost" && !name.ends_with(".localhost"),
        Some(url::Host::Ipv4(ip)) => !ip.is_loopback() && !ip.is_unspecified(),
        Some(url::Host::Ipv6(ip)) => !ip.is_loopback() && !ip.is_unspecified(),
        None => false,
    }
}
