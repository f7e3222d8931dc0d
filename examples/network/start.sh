# What each member's owner would type. A step that is done is not done again.
#   start.sh create "INVITEE ..." OPTION ...
#   start.sh join OPTION ...
set -eu
role=$1; shift

if [ "$role" = create ]; then
    invitees=$1; shift
    [ -e home/members.json ] || p2p-site create home "$@"
    for name in $invitees; do
        letter=/mail/$name/invitation
        [ -s "$letter" ] || p2p-site invite home --name "$name" > "$letter"
    done
else
    [ -e home/members.json ] || p2p-site join home "$(cat /mail/invitation)" "$@"
fi
exec p2p-site serve home
