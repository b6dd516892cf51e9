//! This machine's addresses, and which of them a phone could reach.

use std::net::{IpAddr, Ipv4Addr};

use crate::config::Network;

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

/// The address that this machine now has on a phone's network.
pub fn now_on(network: &Network) -> Option<Ipv4Addr> {
    choose(network, &all())
}

fn choose(network: &Network, addresses: &[Address]) -> Option<Ipv4Addr> {
    let find = |fits: &dyn Fn(&Address) -> bool| {
        addresses.iter().find(|address| fits(address)).map(|address| address.ip)
    };
    let is_on_interface = |address: &Address| address.interface == network.interface;
    if network.is_lan {
        return find(&|address| address.is_on_lan() && address.ip == network.ip)
            .or_else(|| find(&|address| address.is_on_lan() && is_on_interface(address)))
            .or_else(|| find(&Address::is_on_lan));
    }
    // A tunnel keeps its address, but on macOS not always its name.
    find(&|address| address.ip == network.ip && (is_on_interface(address) || address.is_in_tunnel()))
        .or_else(|| find(&|address| address.is_private() && is_on_interface(address)))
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

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(was: (&str, &str), now: &[(&str, &str)]) -> Option<String> {
        let address =
            |(interface, ip): (&str, &str)| Address { interface: interface.into(), ip: ip.parse().unwrap() };
        let was = address(was);
        let network = Network { is_lan: was.is_on_lan(), interface: was.interface, ip: was.ip, port: 1 };
        choose(&network, &now.iter().copied().map(address).collect::<Vec<_>>()).map(|ip| ip.to_string())
    }

    #[test]
    fn a_lan_is_followed_to_any_lan_and_never_to_the_internet_a_container_or_a_tunnel() {
        let wifi = ("wlan0", "192.168.1.20");
        assert_eq!(chosen(wifi, &[("eth0", "10.0.0.2"), ("wlan0", "192.168.7.3")]).unwrap(), "192.168.7.3");
        assert_eq!(chosen(wifi, &[("docker0", "172.17.0.1"), ("eth0", "10.0.0.2")]).unwrap(), "10.0.0.2");
        assert_eq!(
            chosen(wifi, &[("lo", "127.0.0.1"), ("wlan0", "203.0.113.9"), ("tun0", "10.8.0.2")]),
            None
        );
    }

    #[test]
    fn a_private_network_never_gives_way_to_a_lan() {
        let tunnel = ("utun4", "100.64.0.5");
        assert_eq!(chosen(tunnel, &[("utun4", "10.8.0.2"), ("utun6", "100.64.0.5")]).unwrap(), "100.64.0.5");
        assert_eq!(chosen(tunnel, &[("en0", "192.168.1.20"), ("en1", "100.64.0.5")]), None);
    }
}
